"""One MPI launch of a scaling study, and the records that it writes."""
