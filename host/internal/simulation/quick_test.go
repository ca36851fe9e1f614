//go:build !soak

package simulation

const seeds = 50
