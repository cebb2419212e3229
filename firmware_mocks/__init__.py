"""A simulated site that speaks the wire protocol and shares no code with the agent."""
