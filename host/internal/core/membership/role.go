// Package membership decides who belongs to a network, and as what.
//
// An [Authority] signs certificates and revocations. Every member checks them
// offline against the network's [Root]. Nothing here touches the network or
// reads a clock.
package membership

import (
	"fmt"
	"slices"
	"strings"
)

// A Role is something that a host may do in a network.
type Role string

const (
	Gateway   Role = "gateway"
	Scheduler Role = "scheduler"
	Worker    Role = "worker"
	Data      Role = "data"
)

// AllRoles returns every role, in the order in which they are shown.
func AllRoles() []Role { return []Role{Gateway, Scheduler, Worker, Data} }

// ParseRoles checks names, and returns each role once, in the usual order.
func ParseRoles[S ~string](names []S) ([]Role, error) {
	for _, name := range names {
		if !slices.Contains(AllRoles(), Role(name)) {
			return nil, fmt.Errorf("unknown role %.40q; the roles are %s", name, FormatRoles(AllRoles()))
		}
	}
	return slices.DeleteFunc(AllRoles(), func(r Role) bool { return !slices.Contains(names, S(r)) }), nil
}

// FormatRoles writes roles as --roles takes them.
func FormatRoles(roles []Role) string { return strings.Join(roleNames(roles), ",") }

func roleNames(roles []Role) []string {
	names := make([]string, len(roles))
	for i, r := range roles {
		names[i] = string(r)
	}
	return names
}
