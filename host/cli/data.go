package cli

import (
	"io"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/data/catalog"
)

func newDataCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "data", Short: "Prepare and list datasets",
		Example: "  hypha data prepare flowers.csv --label species --out datasets/flowers",
	}
	cmd.AddCommand(newPrepareCommand(), newQuery("list", "List the datasets that the network serves", "hypha data list", "/datasets", printDatasets))
	return cmd
}

func printDatasets(w io.Writer, listings []catalog.Listing) {
	var rows [][]string
	for _, l := range listings {
		rows = append(rows, []string{
			l.Name, humanize.Comma(l.Rows), humanize.Comma(l.TestRows), humanize.Bytes(uint64(l.Size)),
			strconv.Itoa(len(l.Replicas)), l.Digest[:min(len(l.Digest), 12)], strings.Join(l.Tensors, "; "),
		})
	}
	table(w, []string{"NAME", "ROWS", "TEST ROWS", "SIZE", "REPLICAS", "DIGEST", "TENSORS"}, rows)
}
