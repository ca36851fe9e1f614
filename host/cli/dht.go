package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

func newDHTCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dht", Short: "Store and read short-lived records",
		Example: "  hypha dht put party yes --subkey alice\n  hypha dht get party --latest",
	}
	cmd.AddCommand(newPutCommand(), newGetCommand())
	return cmd
}

func newPutCommand() *cobra.Command {
	var record admin.Record
	var subkey string
	var parse bool
	cmd := &cobra.Command{
		Use:     "put KEY VALUE",
		Short:   "Store a value until it expires",
		Long:    "Store a value until it expires. It replaces another only if it expires later.",
		Example: "  hypha dht put party yes --subkey alice --ttl 1h\n  hypha dht put limits '{\"max\": 3}' --parse",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			record.Key, record.Value = args[0], args[1]
			switch {
			case record.TTL <= 0:
				return usagef("--ttl must be above 0")
			case parse && !json.Valid([]byte(args[1])):
				return usagef("VALUE is not JSON; quote its strings, or leave out --parse")
			case parse:
				record.Value = json.RawMessage(args[1])
			}
			if cmd.Flags().Changed("subkey") {
				record.Subkey = &subkey
			}
			var stored admin.Stored
			if err := ask(cmd, http.MethodPost, "/dht/put", record, &stored); err != nil {
				return err
			}
			return report(cmd, stored, func(w io.Writer) {
				fmt.Fprintf(w, "stored until %s\n", stored.Expires.Format(time.RFC3339))
			})
		},
	}
	cmd.Flags().StringVar(&subkey, "subkey", "", "add the value to the key's dictionary, under `S`")
	cmd.Flags().DurationVar(&record.TTL, "ttl", 10*time.Minute, "how long the value lasts")
	cmd.Flags().BoolVar(&parse, "parse", false, "read VALUE as JSON, and store that rather than the text")
	cmd.Flags().BoolVar(&record.Owned, "owned", false, "sign it, under a subkey that only this host can write")
	return cmd
}

func newGetCommand() *cobra.Command {
	var record admin.Record
	cmd := &cobra.Command{
		Use:     "get KEY",
		Short:   "Read a value, or all of a key's subkeys",
		Example: "  hypha dht get party --latest",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			record.Key = args[0]
			var answer json.RawMessage
			if err := ask(cmd, http.MethodPost, "/dht/get", record, &answer); err != nil {
				return err
			}
			var found struct {
				Value   json.RawMessage
				Subkeys map[string]struct{ Value json.RawMessage }
			}
			if err := json.Unmarshal(answer, &found); err != nil {
				return err
			}
			return report(cmd, answer, func(w io.Writer) {
				if found.Subkeys == nil {
					fmt.Fprintln(w, printable.Lines(plain(found.Value)))
				}
				var rows [][]string
				for _, subkey := range slices.Sorted(maps.Keys(found.Subkeys)) {
					rows = append(rows, []string{subkey, plain(found.Subkeys[subkey].Value)})
				}
				table(w, nil, rows)
			})
		},
	}
	cmd.Flags().BoolVar(&record.Latest, "latest", false, "ask every replica, rather than take the first answer")
	return cmd
}

// plain shows a string as it is, and any other value as JSON.
func plain(value json.RawMessage) string {
	var text string
	if len(value) > 0 && value[0] == '"' && json.Unmarshal(value, &text) == nil {
		return text
	}
	return string(value)
}
