"""Methods that turn several warped label maps into one."""
