"""`call`, `get_attr` and `set_attr`, as Gymnasium's own vector environments have them."""

from functools import cached_property
from typing import Any

from reliagym.envs.interface import check_render_mode
from reliagym.model import checks
from reliagym.support.errors import show

_BY_ROW = ("action_masks", "render")  # the methods whose result has an entry for each environment
_SINGLE = {"observation_space": "single_observation_space", "action_space": "single_action_space"}


class EachEnvironment:
    """A batch has no environment objects, so it answers for each from its arrays."""

    num_envs: int

    @cached_property
    def _given(self) -> dict[str, list[Any]]:
        return {}

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each environment, or read an attribute.

        Args:
            name: `"action_masks"`, `"render"`, or an attribute of the single environment.
            *args: The method's arguments.
            **kwargs: The method's keywords.

        Returns:
            A result for each environment.
        """
        if name == "get_wrapper_attr":
            return tuple(self._each(*args, **kwargs))
        if name in _BY_ROW:
            results = getattr(self, name)(*args, **kwargs)
            return (None,) * self.num_envs if results is None else tuple(results)
        values = self._each(name)
        if callable(values[0]) and name not in self._given:
            raise AttributeError(
                f"the environments share their arrays, so call takes {' or '.join(_BY_ROW)}, not {show(name)}"
            )
        return tuple(value(*args, **kwargs) if callable(value) else value for value in values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each environment.

        Args:
            name: Its name, such as `"problem"` or `"state"`.

        Returns:
            A value for each environment.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give each environment an attribute of your own.

        Args:
            name: Its name. Those that the environment was made with cannot change, but for `render_mode`.
            values: A list or a tuple with one for each environment, or one value for all.
        """
        each = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        checks.items("values", each, self.num_envs, "environment")
        if name == "render_mode":
            if len(set(each)) > 1:
                raise ValueError("the environments share 'render_mode', so it cannot differ between them")
            self.render_mode = check_render_mode(each[0])
        elif name == "problem" or hasattr(self, name):
            raise AttributeError(f"{show(name)} is fixed: make a new environment for another one")
        else:
            self._given[name] = each

    def _each(self, name: str) -> list[Any]:
        if name in self._given:
            return list(self._given[name])
        value = getattr(self, _SINGLE.get(name, name))
        if name == "state":
            return [value[e : e + 1] for e in range(self.num_envs)]
        if name in _BY_ROW:
            return [lambda e=e: self.call(name)[e] for e in range(self.num_envs)]
        return [value] * self.num_envs
