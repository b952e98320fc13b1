"""What several commands need: the job, the stored model and build, and the checks on them."""
