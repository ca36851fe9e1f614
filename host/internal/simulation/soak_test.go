//go:build soak

package simulation

const seeds = 1000
