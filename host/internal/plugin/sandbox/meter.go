package sandbox

import (
	"maps"
	"slices"
)

// Compiled code runs until it returns: Go can neither stop nor preempt it.
// wazero's remedy leaves the guest at every turn of every loop, which makes Go
// guests many times slower, and it misses recursion. So we add a fuel gauge to
// the module instead. Loops, calls and bulk copies burn fuel, and when it runs
// out the guest calls a new function, tick, on which the host listens.
//
// The new type, function and globals all go last, so no index changes.

// tank is the fuel between two ticks: well under a millisecond of work.
const tank = 20_000

// meter returns the module with the gauge added, and the index of tick.
func (c *Code) meter() (metered []byte, tick uint32, err error) {
	sections := maps.Clone(c.sections)
	types, globals := count(sections[secType]), count(sections[secGlobal])
	tick = count(sections[secImport]) + count(sections[secFunction])
	g := newGauge(globals, tick)

	bodies, err := g.rewriteAll(sections[secCode])
	if err != nil {
		return nil, 0, err
	}
	refill := slices.Concat([]byte{0}, i32Const(tank), indexed(opGlobalSet, g.fuel), []byte{opEnd})
	variable := slices.Concat([]byte{typeI32, 1}, i32Const(tank), []byte{opEnd})
	sections[secType] = extend(sections[secType], []byte{typeFunc, 0, 0})
	sections[secFunction] = extend(sections[secFunction], uleb(nil, types))
	sections[secGlobal] = extend(sections[secGlobal], variable, variable)
	sections[secCode] = extend(bodies, sized(nil, refill))
	return join(sections), tick, nil
}
