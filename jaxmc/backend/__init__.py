"""All that differs between a CPU and an accelerator. It holds no statistics."""
