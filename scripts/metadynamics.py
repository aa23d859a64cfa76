"""Metadynamics of alanine dipeptide along an exported coordinate, in OpenMM without openmmtorch.

Usage: python scripts/metadynamics.py MODEL.ptc, for a file from
model.export(path, "slow_coordinates", inputs="positions", index=0, top="scripts/ala2_start.pdb")
"""

import sys
from pathlib import Path

import mdtraj as md
import numpy as np
import openmm
import torch
from openmm import app, unit

START = str(Path(__file__).with_name("ala2_start.pdb"))
STEP, STEPS_PER_FORCE, STEPS_PER_HILL = 0.002, 2, 100  # ps; the bias is applied as a kick, as in r-RESPA
WIDTH = 0.7  # of a hill, in the coordinate's log-odds


def first_crossing(coordinate, seed: int, height: float, most_picoseconds: float) -> float | None:
    """The time in ps at which phi is first in the basin above zero. Hills are ``height`` kJ/mol high."""
    pdb = app.PDBFile(START)
    system = app.ForceField("amber99sbildn.xml", "amber99_obc.xml").createSystem(pdb.topology, constraints=app.HBonds)
    integrator = openmm.LangevinMiddleIntegrator(300, 2.0, STEP)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(pdb.positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    context.setVelocitiesToTemperature(300, seed + 1)
    masses = np.array([[system.getParticleMass(i).value_in_unit(unit.dalton)] for i in range(system.getNumParticles())])
    frame, centres = md.load(START), []
    stride = STEPS_PER_FORCE if height else STEPS_PER_HILL
    for step in range(0, round(most_picoseconds / STEP), stride):
        state = context.getState(getPositions=True, getVelocities=True)
        positions = torch.tensor(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer), requires_grad=True)
        if height:
            value = coordinate(positions)
            offsets = (value.item() - np.array(centres)) / WIDTH
            push = height / WIDTH * (offsets * np.exp(-(offsets**2) / 2)).sum()
            kick = push * torch.autograd.grad(value, positions)[0].numpy() * stride * STEP / masses
            context.setVelocities(state.getVelocities(asNumpy=True)._value + kick)
            centres += [value.item()] * (step % STEPS_PER_HILL == 0)
        if step % STEPS_PER_HILL == 0:
            frame.xyz = positions.detach().numpy()[None]
            if 0.5 < md.compute_phi(frame)[1][0, 0] < 1.7:
                return step * STEP
        integrator.step(stride)
    return None


if __name__ == "__main__":
    print(first_crossing(torch.jit.load(sys.argv[1]), 0, 2.0, 500), "ps")
