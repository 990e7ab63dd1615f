"""A device on libiec61850, which is GPL, and so runs as a program of its own: `python THIS PORT`.

Each line of its input is the whole model as JSON, {node: {object: members}}. The first starts the server on
loopback, and the others refresh it at one stroke. It answers each with a line.
"""

import json
import sys

import pyiec61850.pyiec61850 as lib

SETTINGS = {"numHar", "numCyc", "frequency", "hvRef", "angRef", "units", "magSVC", "angSVC"}
STRUCTURES = {"cVal", "instCVal", "mag", "ang", "instMag", "units", "magSVC", "angSVC"}


def build(name, value, parent, constraint, leaves):
    """Adds to `leaves` in the order of `values_of`. An object's members are objects or attributes."""
    constraint = lib.IEC61850_FC_CF if name in SETTINGS else constraint
    constraint = lib.IEC61850_FC_SP if name == "setVal" else constraint
    count, first = (len(value), value[0]) if isinstance(value, list) else (0, value)
    if not isinstance(first, dict):
        kind = {"q": lib.IEC61850_QUALITY, "t": lib.IEC61850_TIMESTAMP}.get(name)
        kind = kind or (lib.IEC61850_FLOAT32 if isinstance(value, float) else lib.IEC61850_INT32)
        lib.DataAttribute_create(name, parent, kind, constraint, 0, 0, 0)
    elif name in STRUCTURES or (count and "mag" in first):
        lib.DataAttribute_create(name, parent, lib.IEC61850_CONSTRUCTED, constraint, 0, count, 0)
    else:
        lib.DataObject_create(name, parent, count)
    node = lib.ModelNode_getChild(parent, name)
    if not isinstance(first, dict):
        leaves.append((name, lib.toDataAttribute(node)))
        return
    for index, element in enumerate(value if count else [value]):
        for member, inner in element.items():
            build(
                member,
                inner,
                lib.ModelNode_getChildWithIdx(node, index) if count else node,
                constraint,
                leaves,
            )


def values_of(tree):
    if isinstance(tree, dict | list):
        return [
            leaf for part in (tree.values() if isinstance(tree, dict) else tree) for leaf in values_of(part)
        ]
    return [tree]


def update(server, name, attribute, value):
    if name == "q":
        lib.IedServer_updateQuality(server, attribute, value)
    elif name == "t":
        seconds, _, mark = value.partition(" ")
        stamp = lib.Timestamp_create()
        lib.Timestamp_setTimeInMilliseconds(stamp, round(float(seconds) * 1000))
        lib.Timestamp_setClockNotSynchronized(stamp, mark == "unsynchronised")
        lib.IedServer_updateTimestampAttributeValue(server, attribute, stamp)
        lib.Timestamp_destroy(stamp)
    elif isinstance(value, float):
        lib.IedServer_updateFloatAttributeValue(server, attribute, value)
    else:
        lib.IedServer_updateInt32AttributeValue(server, attribute, value)


def main(port):
    server, leaves = None, []
    for line in sys.stdin:
        nodes, is_new = json.loads(line), server is None
        if is_new:
            model = lib.IedModel_create("PQ")
            device = lib.LogicalDevice_create("LD0", model)
            lib.LogicalNode_create("LLN0", device)
            for name, objects in nodes.items():
                node = lib.toModelNode(lib.LogicalNode_create(name, device))
                for member, value in objects.items():
                    build(member, value, node, lib.IEC61850_FC_MX, leaves)
            server = lib.IedServer_create(model)
            lib.IedServer_setLocalIpAddress(server, "127.0.0.1")
        lib.IedServer_lockDataModel(server)
        for (name, attribute), value in zip(leaves, values_of(nodes), strict=True):
            update(server, name, attribute, value)
        lib.IedServer_unlockDataModel(server)
        if is_new:
            lib.IedServer_start(server, port)
        print("serving" if lib.IedServer_isRunning(server) else "failed", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
