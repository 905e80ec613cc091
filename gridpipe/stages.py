"""The stages between cleaned samples and the model, for either method.

The sweep, which runs between `layer_branches` and `build_model`, is in `sweep/layers.py`.
`learn` and the Dagster assets both call these. Each raises `FeederError` if it cannot go on, and
otherwise reports doubts as checks, so that a failed model can still be explained.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.findings import Findings, Note
from gridpipe.model.assembly import assemble_model
from gridpipe.model.grid_model import GridModel
from gridpipe.network.conductors import Library
from gridpipe.options import LearnOptions
from gridpipe.records import Records
from gridpipe.results import FirstEstimate, Laplacian, MeterSamples, Topology
from gridpipe.sweep.layers import in_order_of, sweep_layers, with_loading


def first_estimate(samples: MeterSamples, options: LearnOptions) -> FirstEstimate:
    """The phases and a first tree; or in the published method, the weighted Laplacian."""
    if options.method == "laplacian":
        from gridpipe.laplacian.fit import fit_laplacian

        return fit_laplacian(samples)
    from gridpipe.likelihood.tree_stages import find_first_tree

    return find_first_tree(samples, options)


def find_topology(
    samples: MeterSamples,
    estimate: FirstEstimate,
    options: LearnOptions,
    records: Records | None = None,
) -> Topology:
    """The tree, by a search from the first one; or in the published method, by clustering."""
    if isinstance(estimate, Laplacian):
        from gridpipe.laplacian.clustering import recover_tree

        topology = recover_tree(samples, estimate)
        unused = "The records' wiring was not used. Only the default method takes it."
        notes = Findings(notes=(Note("advice", unused),) if records else ())
        topology = replace(topology, findings=topology.findings + notes)
    else:
        from gridpipe.likelihood.tree_stages import search_topology

        topology = search_topology(samples, estimate, options, records)
    if records is None:
        return topology
    is_head = samples.channels["is_head"].to_numpy(bool)
    customers = list(samples.channels["meter_id"][~is_head].unique())
    has_head = bool(np.isfinite(samples.voltage_v[:, is_head]).any())
    return replace(topology, supply=records.rooted(customers, has_head).supply)


def layer_branches(topology: Topology) -> Topology:
    """The topology with its branches in the order of their layers, from the root down."""
    feeder = topology.feeder
    return replace(
        topology, feeder=replace(feeder, branches=feeder.branches[feeder.network.downward])
    )


def build_model(
    samples: MeterSamples,
    estimate: FirstEstimate,
    topology: Topology,
    swept: pd.DataFrame,
    history: pd.DataFrame,
    library: Library,
    options: LearnOptions,
) -> GridModel:
    """The final model, from the layered topology and every layer's branches and history."""
    swept = in_order_of(topology.feeder, swept)
    if isinstance(estimate, Laplacian):
        from gridpipe.laplacian.validation import published_model

        fit = published_model(samples, estimate, topology, swept, library, options)
    else:
        from gridpipe.likelihood.model_stage import refine_model

        named = samples.with_phases_of(topology.records, topology.feeder)
        fit = refine_model(named, estimate, topology, swept, library, options)
    run = pd.Index(topology.feeder.branches.to_bus).get_indexer(history["to_bus"])
    fit = replace(fit, feeder=with_loading(fit.feeder, swept), history=history.assign(run=run))
    earlier = samples.findings + estimate.findings + topology.findings
    return assemble_model(samples, replace(topology, findings=earlier), fit)


def learn_samples(
    samples: MeterSamples, library: Library, options: LearnOptions, records: Records | None = None
) -> GridModel:
    """Run every stage in this process, without Dagster or a store."""
    estimate = first_estimate(samples, options)
    topology = layer_branches(find_topology(samples, estimate, options, records))
    swept, history = sweep_layers(samples, topology.feeder, library, options)
    return build_model(samples, estimate, topology, swept, history, library, options)
