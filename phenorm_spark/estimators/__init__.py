"""`method` on Spark, as a Spark ML estimator, and on pandas, as a scikit-learn one."""
