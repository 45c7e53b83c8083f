"""The samplers that users name. Each family is one file or one folder."""
