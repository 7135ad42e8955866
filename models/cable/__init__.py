"""The cable-driven 3R compliant mechanism of Pan, Zhang, Zhang and Tang, Machines 11:375 (2023)."""
