"""One module per `fusion.method`, named as the method, with `fuse(subject, atlases, job, progress) -> Fused`."""
