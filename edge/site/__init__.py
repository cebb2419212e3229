"""The site file as pydantic models."""
