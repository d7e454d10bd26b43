"""What methods share in tuning themselves: folds, penalties and conditional variances."""
