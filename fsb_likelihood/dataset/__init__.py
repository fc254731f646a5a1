"""What is stored: the SACC layout, where the measurement and the likelihood meet, and ensembles of mocks."""
