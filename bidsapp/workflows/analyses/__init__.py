"""The analyses. Each choice of --analyses is a module or a folder here that has `ANALYSES`.

Those are records, as analysis.py defines them. They run in this order.
"""

CHOICES = ("vba", "tbss", "bundles", "regions", "optic", "asymmetry", "individual")
