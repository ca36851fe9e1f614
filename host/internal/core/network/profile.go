package network

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

// Every peer keeps a host's labels, so they are few and short.
const (
	maxLabels     = 32
	maxLabelValue = 100
	maxVersion    = 64
)

var labelKey = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._/-]{0,62}$`)

// A Profile is what a host is called, and what it says of itself.
type Profile struct {
	Name string `json:"name"`
	// Unverified marks a name that a member chose for itself. It counts for nothing.
	Unverified bool              `json:"unverified,omitempty"`
	Version    string            `json:"version"`
	Labels     map[string]string `json:"labels"`
}

// Trusted returns the name if it counts for access, and otherwise "".
func (p Profile) Trusted() string {
	if p.Unverified {
		return ""
	}
	return p.Name
}

// Shown returns the name as people see it, so that no member can pose as another.
func (p Profile) Shown() string {
	if p.Unverified {
		return "~" + p.Name
	}
	return p.Name
}

// CheckLabels says why a host cannot have those labels.
func CheckLabels(labels map[string]string) error {
	if len(labels) > maxLabels {
		return fmt.Errorf("there are %d labels; the limit is %d", len(labels), maxLabels)
	}
	for key, value := range labels {
		if !labelKey.MatchString(key) {
			return fmt.Errorf("the label %.80q needs a key of 1 to 63 letters, digits, dots, /, - and _", key)
		}
		if len(value) > maxLabelValue || value != printable.Brief(value) {
			return fmt.Errorf("the label %s needs a value of at most %d bytes, on one line", key, maxLabelValue)
		}
	}
	return nil
}

// FormatLabels writes labels as --label takes them.
func FormatLabels(labels map[string]string) string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		pairs = append(pairs, key+"="+labels[key])
	}
	return strings.Join(pairs, ",")
}

// CheckProfile says what is wrong with the host's name or labels.
func (c Config) CheckProfile() error {
	if err := membership.CheckName(c.Name); c.Name != "" && err != nil {
		return err
	}
	return CheckLabels(c.Labels)
}

// takeName has the founder certify its own name, which nobody could invite it to.
func (cr *credentials) takeName() error {
	switch name, granted := cr.cfg.Name, cr.Certificate().Name; {
	case name == "" || name == granted || !cr.Private():
	case cr.authority != nil:
		if err := cr.authority.NameHost(name, cr.cfg.Now()); err != nil {
			return err
		}
		return cr.renew(nil)
	case granted != "":
		cr.log.Warn("ignoring --name: this host has the name that its invitation gave", "name", granted)
	default:
		cr.log.Warn("this host's name counts for no access, since no invitation gave it; to change that, join with a token from `hypha net invite --name " + name + "`")
	}
	return nil
}
