"""The three published methods, each as a root and two bounders."""
