"""All that reads or rewrites a jaxpr, defines a primitive or depends on the version of JAX."""
