"""The experiments of Perrin et al. (2020), their figures and their claims."""
