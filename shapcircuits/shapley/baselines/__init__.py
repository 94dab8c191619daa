"""What our methods are measured against: the definition, and the explainers of shap."""
