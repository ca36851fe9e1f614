package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

func newNetMembersCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "members",
		Short: "List the network's hosts, offline ones too",
		Long: `List the network's hosts, offline ones too. The founder knows all that have joined,
and any other host those that it has heard from. Online means connected to this one.`,
		Example: "  hypha net members",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			state, err := stateDir(cmd)
			if err != nil {
				return err
			}
			members, err := listMembers(cmd.Context(), state)
			if err != nil {
				return err
			}
			return report(cmd, members, func(w io.Writer) { printMembers(w, members) })
		},
	}
}

// listMembers asks the running host, or else reads what it has left.
func listMembers(ctx context.Context, state string) (members []network.Listing, err error) {
	if err = admin.Call(ctx, state, http.MethodGet, "/members", nil, &members); !errors.Is(err, admin.ErrNoHost) {
		return members, err
	}
	if members, storeErr := network.StoredMembers(membership.StoreIn(state)); storeErr != nil || len(members) > 0 {
		return members, storeErr
	}
	return nil, err
}

func printMembers(w io.Writer, members []network.Listing) {
	var rows [][]string
	for _, m := range members {
		state := "offline"
		switch {
		case m.Revoked:
			state = "revoked"
		case m.Online:
			state = "online"
		case !m.Seen.IsZero():
			state += ", seen " + humanize.Time(m.Seen)
		}
		rows = append(rows, []string{cmp.Or(m.Shown(), "-"), m.ID.String(), membership.FormatRoles(m.Roles), state, cmp.Or(m.Version, "-"), network.FormatLabels(m.Labels)})
	}
	table(w, []string{"NAME", "PEER", "ROLES", "STATE", "VERSION", "LABELS"}, rows)
}
