"""The distributions that samplers draw from, and the problems that users state them by."""
