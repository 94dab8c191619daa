"""The route of León (2023), a file for each of its four steps: `cnf`, `sdd`, `ddbc` and `ddbcsfi2`."""
