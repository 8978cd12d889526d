"""How processes reach one another: Redis, or a folder in the home. It knows no kind of job."""
