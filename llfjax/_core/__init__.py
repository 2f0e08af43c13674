"""The model, the data, the status of a run and small linear algebra."""
