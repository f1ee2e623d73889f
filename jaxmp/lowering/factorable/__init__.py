"""From a problem to the factorable form. Start with `factorable`, in `assembly`."""
