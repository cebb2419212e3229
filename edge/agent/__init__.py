"""The asyncio tasks that wire the controller to the world."""
