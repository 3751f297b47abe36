from benchmarks import environments, oracle

if __name__ == "__main__":
    oracle.main()
    print()
    environments.main()
