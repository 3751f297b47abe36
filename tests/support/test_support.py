import pytest

import reliagym as rg
from reliagym.support import containers, resources


@pytest.fixture(autouse=True)
def default_settings():
    yield
    rg.configure(threads=0, memory_limit=0)


def test_a_problem_over_the_limit_is_refused_with_its_size_and_then_simulated():
    rg.configure(memory_limit="10MB")
    with pytest.raises(rg.TooLargeError, match=r"2,661,100 states need .* limit of 10 MB.*bound.*index"):
        rg.solve("tomcat5")
    score = rg.evaluate("tomcat5", "min-defects", episodes=2000)
    assert not score.exact and score.against == "bound"
    assert abs(score.value - 0.4550720840) < 4 * score.stderr


@pytest.mark.parametrize(
    ("problem", "cause"), [("large-1000", "10\\^"), (rg.load_problem("hidden", horizon=5000), "ways")]
)
def test_hopeless_problems_point_to_the_bound(problem, cause):
    with pytest.raises(rg.TooLargeError, match=f"{cause}.*bound"):
        rg.solve(problem)


def test_settings_come_from_configure_then_the_environment(monkeypatch):
    monkeypatch.setenv("RELIAGYM_THREADS", "5")
    monkeypatch.setenv("RELIAGYM_MEMORY_LIMIT", "1.5 GiB")
    assert (resources.thread_count(), resources.memory_limit()) == (5, 3 * 2**29)
    rg.configure(threads=3, memory_limit=2e9)
    assert (resources.thread_count(), resources.memory_limit()) == (3, 2 * 10**9)
    with pytest.raises(rg.ProblemError, match="memory_limit must be a size"):
        rg.configure(memory_limit="plenty")


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/pod/box",
            "sys/fs/cgroup/pod/box/memory.max": "max",
            "sys/fs/cgroup/pod/memory.max": "1000",
            "sys/fs/cgroup/pod/memory.stat": "anon 300\nfile 600",
        },
        {
            "proc/self/cgroup": "0::/",
            "sys/fs/cgroup/memory.max": "max",
            "sys/fs/cgroup/memory.high": "1000",
            "sys/fs/cgroup/memory.stat": "anon 100\nshmem 200\nshmem_thp 50",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/not/mounted",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
            "sys/fs/cgroup/memory/memory.stat": "rss 1\ntotal_rss 300",
        },
    ],
)
def test_a_containers_limit_counts(tmp_path, files):
    assert containers.memory_room(lay_out(tmp_path, files)) == [700]


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("files", "quotas"),
    [
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "150000 100000"}, [2]),
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/cpu.max": "max 100000"}, []),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/box",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            [2],
        ),
    ],
)
def test_a_containers_quota_of_processors_counts(tmp_path, monkeypatch, files, quotas):
    assert containers.processor_quotas(lay_out(tmp_path, files)) == quotas
    monkeypatch.setattr(containers, "processor_quotas", lambda: quotas)
    assert resources._processors.__wrapped__(64) == (2 if quotas else 64)


def test_the_fallback_itself_keeps_within_a_tiny_limit():
    rg.configure(memory_limit="1kB")
    assert not any(score.exact for score in rg.compare(rg.load_problem("default", horizon=7), episodes=50).values())
