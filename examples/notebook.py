"""Plan, run and re-analyse from Python, on the simulated chip:  python examples/notebook.py"""

import labctl

experiment = labctl.Experiment(
    modes=3, photons=2, total_shots=100_000, schedule="optimal", state={"random": 7}
)
for option in labctl.plan(experiment, precision=0.005, rate_hz=200).options:
    print(
        f"{option.schedule:9} {option.configurations:3} configurations {option.duration_s:6.0f} s"
    )

result = labctl.run(experiment, seed=1, label="from Python")
print(f"counts-mle: fidelity of rho_HW {result.fidelity:.4f} +- {result.fidelity_std:.4f}")

pure = labctl.analyze(result.run, estimator="fock-mle", rank="auto")
print(f"fock-mle at rank {pure.rank}: fidelity of rho_HW {pure.fidelity:.4f}")
