"""Control of flexure stages on piezo actuators."""
