package storage

import (
	"bytes"
	"maps"
	"slices"
)

// Union merges what several replicas hold for one key. The order in which they
// answer does not matter. The zero Union is empty.
type Union struct {
	plain   Record
	subkeys map[string]Record
	latest  float64 // among the subkeys
	owned   bool
}

// Wants reports whether r is later than what is known under its subkey. Most
// replicas agree, so asking first saves checking the same signature again.
func (u *Union) Wants(r Record) bool {
	if len(r.Subkey) == 0 {
		return r.Expires > u.plain.Expires
	}
	return r.Expires > u.subkeys[string(r.Subkey)].Expires
}

// Add merges r in, and reports whether it was wanted.
func (u *Union) Add(r Record) bool {
	switch {
	case !u.Wants(r):
		return false
	case len(r.Subkey) == 0:
		u.plain = r
		return true
	case u.subkeys == nil:
		u.subkeys = map[string]Record{}
	}
	u.subkeys[string(r.Subkey)] = r
	u.latest = max(u.latest, r.Expires)
	u.owned = u.owned || r.Owned
	return true
}

func (u *Union) isDictionary() bool { return u.owned || u.latest > u.plain.Expires }

// Expires is the latest expiration among Records, or 0 if there are none.
func (u *Union) Expires() float64 {
	if u.isDictionary() {
		return u.latest
	}
	return u.plain.Expires
}

// Records returns the plain value or the subkeys, whichever wins.
func (u *Union) Records() []Record {
	if u.isDictionary() {
		return slices.SortedFunc(maps.Values(u.subkeys), func(a, b Record) int { return bytes.Compare(a.Subkey, b.Subkey) })
	}
	if u.plain.Expires == 0 {
		return nil
	}
	return []Record{u.plain}
}
