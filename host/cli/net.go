package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

const restartAdvice = "The running host started before this network existed. Restart it to let members in."

func newNetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "net",
		Short: "Found a network, and decide who belongs to it",
		Long: `Found a network, and decide who belongs to it.

These commands work on the --state folder, whether or not its host is running.`,
		Example: `  hypha net init
  hypha net invite --uses 2
  hypha host

  hypha host --join TOKEN    # on each of two other machines`,
	}
	cmd.AddCommand(newNetInitCommand(), newNetInviteCommand(), newNetMembersCommand(), newNetRevokeCommand())
	return cmd
}

// netStatus asks the running host. It returns nil if there is none.
func netStatus(ctx context.Context, state string) (*network.Status, error) {
	status := new(network.Status)
	switch err := admin.Call(ctx, state, http.MethodGet, "/net/status", nil, status); {
	case errors.Is(err, admin.ErrNoHost):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return status, nil
}

func newNetInitCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "Make this host the authority of a new network",
		Long: `Make this host the authority of a new network. From its next start it listens on
all interfaces, and serves only members.`,
		Example: "  hypha net init",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			state, err := stateDir(cmd)
			if err != nil {
				return err
			}
			running, err := netStatus(cmd.Context(), state)
			if err != nil {
				return err
			}
			store := membership.StoreIn(state)
			authority, err := store.Init(time.Now())
			if err != nil {
				return err
			}
			port, err := network.ChoosePort(store)
			if err != nil {
				return err
			}
			result := struct {
				Network string  `json:"network"`
				PeerID  peer.ID `json:"peer_id"`
				Port    int     `json:"port"`
			}{authority.Root().String(), authority.Host(), port}
			return report(cmd, result, func(w io.Writer) {
				fmt.Fprintf(w, "Founded network %s. Back up %s, which holds its key.\n", result.Network, store)
				fmt.Fprintf(w, "`hypha host` will listen on port %d, TCP and UDP. `hypha net invite` lets another machine join.\n", port)
				if running != nil {
					fmt.Fprintln(w, restartAdvice)
				}
			})
		},
	}
}

type inviteFlags struct {
	name         string
	roles, addrs []string
	uses         int
	ttl          time.Duration
}

func newNetInviteCommand() *cobra.Command {
	var f inviteFlags
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Print a token with which a machine can join",
		Long: `Print a token with which a machine can join. It is a secret until it is used up.
It holds this host's addresses, one of which the newcomer must be able to reach.`,
		Example: `  hypha net invite
  hypha net invite --name lab
  hypha net invite --roles worker --uses 30 --ttl 2h
  hypha net invite --roles gateway --addr /dns/hypha.example.org/tcp/7470`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.invite(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.name, "name", "", "the `NAME` that the newcomer goes by, which no other member can take")
	flags.StringSliceVar(&f.roles, "roles", []string{"scheduler", "worker", "data"}, "the `ROLES` to grant, of gateway, scheduler, worker and data")
	flags.IntVar(&f.uses, "uses", 1, "the `NUMBER` of machines that may join with the token")
	flags.DurationVar(&f.ttl, "ttl", 24*time.Hour, "the `TIME` for which the token lasts")
	flags.StringArrayVar(&f.addrs, "addr", nil, "a `MULTIADDR` at which newcomers reach this host (default: its own addresses)")
	completeFlag(cmd, "roles", allRoles...)
	return cmd
}

func (f inviteFlags) invite(cmd *cobra.Command) error {
	roles, err := membership.ParseRoles(f.roles)
	switch {
	case err != nil:
		return usagef("--roles: %v", err)
	case len(roles) == 0:
		return usagef("--roles must name at least one role")
	case f.uses < 1:
		return usagef("--uses must be at least 1")
	case f.ttl <= 0:
		return usagef("--ttl must be a positive time, such as 2h")
	}
	addrs, err := network.ParseAddrs(f.addrs)
	if err != nil {
		return usagef("--addr: %v", err)
	}
	state, err := stateDir(cmd)
	if err != nil {
		return err
	}
	store := membership.StoreIn(state)
	authority, err := store.Authority()
	if err != nil {
		return err
	}
	running, err := netStatus(cmd.Context(), state)
	if err != nil {
		return err
	}
	if len(addrs) == 0 {
		if addrs, err = invitationAddrs(store, running); err != nil {
			return err
		}
	}
	terms := membership.Invitation{Name: f.name, Roles: roles, Uses: f.uses, Expires: time.Now().Add(f.ttl)}
	token, err := authority.Invite(terms, addrs, time.Now())
	if err != nil {
		return err
	}

	result := struct {
		Token string `json:"token"`
		membership.Invitation
		Addrs []ma.Multiaddr `json:"addrs"`
	}{token.Encode(), terms, addrs}
	return report(cmd, result, func(w io.Writer) {
		fmt.Fprintln(w, result.Token)
		notes := cmd.ErrOrStderr()
		fmt.Fprintf(notes, "\nOn the other machine, run: hypha host --join TOKEN\nThe token admits %d as %s until %s, through %s.\n",
			f.uses, membership.FormatRoles(roles), terms.Expires.Format("2 Jan 15:04 MST"), addrs[0])
		if !slices.ContainsFunc(addrs, manet.IsPublicAddr) {
			fmt.Fprintln(notes, "That is not a public address. For a machine elsewhere, give one with --addr.")
		}
		if running == nil {
			fmt.Fprintln(notes, "Start `hypha host` here too: newcomers wait for it.")
		} else if !running.Private {
			fmt.Fprintln(notes, restartAdvice)
		}
	})
}

// invitationAddrs returns where a newcomer can dial the authority's host.
func invitationAddrs(store membership.Store, running *network.Status) (addrs []ma.Multiaddr, err error) {
	if running != nil && running.Private {
		addrs = running.DirectAddrs() // a relay serves only members
	} else {
		addrs, err = network.ExpectedAddrs(store)
	}
	if err == nil && len(addrs) == 0 {
		err = errors.New("this host listens on no address, so nobody could join; start it without --client")
	}
	// A machine with many interfaces would make a token too long to paste.
	return addrs[:min(len(addrs), 12)], err
}

func newNetRevokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "revoke PEER",
		Short: "End a peer's membership, for good",
		Long: `End a peer's membership, for good. Every member cuts its connections and leases
on hearing of it. PEER is a name or an id from ` + "`hypha net members`.",
		Example: "  hypha net revoke 12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			state, err := stateDir(cmd)
			if err != nil {
				return err
			}
			authority, err := membership.StoreIn(state).Authority()
			if err != nil {
				return err
			}
			members, err := listMembers(cmd.Context(), state)
			id, unknown := network.Find(members, args[0])
			if unknown != nil { // an id needs no list
				return cmp.Or(err, usagef("%v", unknown))
			}
			if err := authority.Revoke(id); err != nil {
				return err
			}
			running, err := netStatus(cmd.Context(), state)
			if err != nil {
				return fmt.Errorf("the revocation is recorded, but the host may not be spreading it: %w", err)
			}
			result := struct {
				PeerID    peer.ID `json:"peer_id"`
				Spreading bool    `json:"spreading"`
			}{id, running != nil && running.Private}
			return report(cmd, result, func(w io.Writer) {
				fmt.Fprintf(w, "Revoked %s.\n", id)
				if !result.Spreading {
					fmt.Fprintln(w, "Members will hear of it once `hypha host` is started here.")
				}
			})
		},
	}
}
