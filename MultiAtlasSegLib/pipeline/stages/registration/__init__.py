"""One module per `registration.method`, named as the method, with `registrar(subject, job, progress) -> Registrar`."""
