"""The asv suite. With QNFAST_BENCH_SMALL=1, every benchmark runs at one small size."""
