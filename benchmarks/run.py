"""Prints the benchmark tables in Markdown, on whatever device JAX finds."""

import argparse
import os

import accelerator
import deciding
import jax
import many
import orders
import simulation

import factor
import first_calls
import peers
import ranks
import scaling
import systems
from timing import heading

SECTIONS = {
    "simulation": simulation.run,
    "paper": peers.the_paper,
    "special": peers.special_cases,
    "mesh": peers.mesh,
    "gradient": scaling.gradient,
    "growth": scaling.growth,
    "list": scaling.long_list,
    "ranks": ranks.run,
    "deciding": deciding.run,
    "orders": orders.run,
    "many": many.run,
    "accelerator": accelerator.run,
    "systems": systems.run,
    "factor": factor.run,
    "first": first_calls.programs,
    "likelihood": first_calls.likelihoods,
    "memory": scaling.memory,
    "auto": scaling.auto,
    "reach": peers.reach,
    "plots": scaling.plots,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; default: all"
    )
    parser.add_argument("--float32", action="store_true", help="run with x64 off")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", not options.float32)
    print(
        f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"float{32 if options.float32 else 64}\n"
    )
    heading()
    for name in options.sections or SECTIONS:
        SECTIONS[name]()
