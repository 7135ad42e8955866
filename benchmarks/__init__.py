"""Speed, measured beside baselines in the same run. Start with: python -m benchmarks --help"""
