"""The pages that people use. A module has the views of one subject, listed as `VIEWS`."""
