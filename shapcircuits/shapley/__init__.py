"""SHAP, Banzhaf and interaction values, and their black-box comparison."""
