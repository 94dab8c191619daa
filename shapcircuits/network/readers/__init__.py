"""Readers of other tools' networks. Each fills a `LayerStack`. `shapcircuits.loading` says how to add one."""
