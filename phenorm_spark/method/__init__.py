"""The mathematics, on NumPy arrays. Imports no Spark.

Begin at `fitting`, which runs steps 1 to 4, and read on in this order:

- What a fit takes and gives: `options`, `cohort` and `fitted`.
- 1. Normalize: `prepare`, `design` and `mixture`. 2. Corrupt: `corruption`. 3. Regress: `regression`.
- 4. Score: `scoring`, with the checks in `diagnostics` and `drift`.
- The methods, which differ in steps 1 and 4: `base`, `paper` and `robust`. `options.METHODS` registers them.
- On top of a fit: `topic_model` (sureLDA), and `calibration` and `refining`, which learn from reviewed charts.
- Tools: `sums`, `hashing`, `validation` and `model_json`.
"""
