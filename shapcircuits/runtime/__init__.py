"""What long steps share: budgets, progress, threads, child processes and safe files."""
