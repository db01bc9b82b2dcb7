"""The families of methods. Each fills in `contract.Stepper`, and is listed in `runtime.assembly.STEPPERS`."""
