package membership

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

// A name is shorter than any peer id, so that one can never pass for the other.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,39}$`)

// CheckName says why a host cannot be called name.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("the name %.60q must be 1 to 40 letters, digits, dots, - and _, beginning with a letter or digit", name)
	}
	return nil
}

// A Grant is what the authority last gave one member.
type Grant struct {
	Name    string
	Roles   []Role
	Revoked bool
}

// Members returns all who have ever joined. The invitations are the record of that.
func (a *Authority) Members() (map[peer.ID]Grant, error) {
	invitations, err := a.invitations()
	members := map[peer.ID]Grant{a.host: {Roles: AllRoles()}}
	for _, terms := range invitations {
		for _, p := range terms.UsedBy {
			g := members[p]
			if g.Roles, g.Revoked = terms.Roles, a.store.isRevoked(p); terms.Name != "" {
				g.Name = terms.Name
			}
			members[p] = g
		}
	}
	return members, err
}

// NameHost gives the authority's own host a name, as if it had been invited.
func (a *Authority) NameHost(name string, now time.Time) error {
	if err := a.checkFree(name, a.host, now); err != nil {
		return err
	}
	var unknowable Secret
	rand.Read(unknowable[:])
	return statefile.Create(a.invitationPath(unknowable), Invitation{Name: name, Roles: AllRoles(), Uses: 1, UsedBy: []peer.ID{a.host}, Used: now})
}

// checkFree says why a name cannot go to a peer, or with no peer to a new invitation.
// A member keeps even a former name until it is revoked, since its old
// certificate would still show it.
func (a *Authority) checkFree(name string, to peer.ID, now time.Time) error {
	if err := CheckName(name); err != nil {
		return err
	}
	invitations, err := a.invitations()
	for _, terms := range invitations {
		switch {
		case !strings.EqualFold(terms.Name, name):
		case len(terms.UsedBy) == 0 && to == "" && now.Before(terms.Expires):
			return fmt.Errorf("the name %q is on an invitation that lasts until %s; use that token, or choose another name", name, terms.Expires.Format("2 Jan 15:04 MST"))
		case len(terms.UsedBy) > 0 && terms.UsedBy[0] != to && !a.store.isRevoked(terms.UsedBy[0]):
			return fmt.Errorf("the name %q belongs to %s; choose another, or revoke that member first. It keeps its name if it joins again with a token that has none", name, terms.UsedBy[0])
		}
	}
	return err
}

// invitations returns them in order of their last use.
func (a *Authority) invitations() (all []Invitation, err error) {
	files, err := os.ReadDir(a.store.Path("invitations"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		if strings.HasSuffix(file.Name(), ".json") {
			var terms Invitation
			err = errors.Join(err, statefile.Read(a.store.Path("invitations", file.Name()), &terms))
			all = append(all, terms)
		}
	}
	slices.SortFunc(all, func(x, y Invitation) int { return x.Used.Compare(y.Used) })
	return all, err
}
