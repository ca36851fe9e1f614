package prepare

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

// A parquetColumn is a leaf of the schema. A list is one leaf, and many columns.
type parquetColumn struct {
	name    string
	isList  bool
	logical format.LogicalTypeValue
}

func (t *table) readParquet(f file) (err error) {
	src, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer src.Close()
	// The library panics on some damaged files.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is a damaged Parquet file: %v", cause)
		}
	}()
	pf, err := parquet.OpenFile(meter{t.preparation, src}, f.size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return fmt.Errorf("it is not a whole Parquet file: %w", err)
	}
	t.split, t.notation = f.split, notation{mark: byte(t.Decimal), leansToPoint: true}
	r := parquetReader{table: t, columns: parquetColumns(pf)}
	for _, group := range pf.RowGroups() {
		if err := r.addGroup(group); err != nil {
			return err
		}
	}
	return nil
}

func parquetColumns(pf *parquet.File) (columns []parquetColumn) {
	stored := slices.DeleteFunc(slices.Clone(pf.Metadata().Schema), func(e format.SchemaElement) bool { return !e.Type.Valid })
	for n, path := range pf.Schema().Columns() {
		leaf, _ := pf.Schema().Lookup(path...)
		c := parquetColumn{isList: leaf.MaxRepetitionLevel > 0, logical: stored[n].LogicalType.Value}
		// The library drops some logical types, but it translates older annotations.
		if logical := leaf.Node.Type().LogicalType(); c.logical == nil && logical != nil {
			c.logical = logical.Value
		}
		c.name = strings.Join(path, ".")
		if c.isList {
			c.name = listLevels.Replace(c.name)
		}
		columns = append(columns, c)
	}
	return columns
}

// listLevels removes the format's own names from the path of a list.
var listLevels = strings.NewReplacer(".list.element", "", ".list.item", "")

type parquetReader struct {
	*table
	columns []parquetColumn
	leaves  []int // of each value in the last row
	count   int
}

func (r *parquetReader) addGroup(group parquet.RowGroup) error {
	rows := group.Rows()
	defer rows.Close()
	batch := make([]parquet.Row, 16)
	for {
		n, end := rows.ReadRows(batch)
		for _, row := range batch[:n] {
			if err := r.addRow(row); err != nil {
				return err
			}
		}
		if errors.Is(end, io.EOF) {
			return nil
		} else if err := cmp.Or(end, r.ctx.Err()); err != nil {
			return fmt.Errorf("row %d: %w", r.count+1, err)
		}
	}
}

func (r *parquetReader) addRow(row parquet.Row) error {
	r.count++
	if !slices.EqualFunc(row, r.leaves, func(v parquet.Value, leaf int) bool { return v.Column() == leaf }) {
		if err := r.nameColumns(row); err != nil {
			return fmt.Errorf("row %d: %w", r.count, err)
		}
	}
	for i, v := range row {
		if r.roles[i] == roleIgnored {
			continue
		}
		if err := r.setValue(i, v); err != nil {
			return r.cellError(r.count, i, err)
		}
	}
	return r.endRow(r.count)
}

func (r *parquetReader) nameColumns(row parquet.Row) error {
	names, seen := make([]string, len(row)), make([]int, len(r.columns))
	r.leaves = r.leaves[:0]
	for i, v := range row {
		leaf := v.Column()
		if names[i] = r.columns[leaf].name; r.columns[leaf].isList {
			names[i] += "[" + strconv.Itoa(seen[leaf]) + "]"
		}
		seen[leaf]++
		r.leaves = append(r.leaves, leaf)
	}
	return r.setColumns(names)
}

func (r *parquetReader) setValue(i int, v parquet.Value) error {
	if v.IsNull() {
		return r.setNumber(i, math.NaN())
	}
	switch logical := r.columns[v.Column()].logical.(type) {
	case *format.DecimalType:
		return r.setNumber(i, unscaled(v)/math.Pow10(int(logical.Scale)))
	case *format.Float16Type:
		return r.setNumber(i, element{kind: 'f', size: 2}.number(v.ByteArray()))
	case *format.IntType:
		if !logical.IsSigned && v.Kind() == parquet.Int32 {
			return r.setNumber(i, float64(v.Uint32()))
		} else if !logical.IsSigned {
			return r.setNumber(i, float64(v.Uint64()))
		}
	case *format.DateType, *format.TimeType, *format.TimestampType:
		return errTime
	}
	switch v.Kind() {
	case parquet.Boolean:
		return r.setText(i, strconv.FormatBool(v.Boolean()))
	case parquet.Int32, parquet.Int64:
		return r.setNumber(i, unscaled(v))
	case parquet.Float:
		return r.setNumber(i, float64(v.Float()))
	case parquet.Double:
		return r.setNumber(i, v.Double())
	case parquet.Int96:
		return errTime
	}
	return r.setText(i, string(v.ByteArray()))
}

var errTime = errors.New("it holds a date or a time, not a number; leave the column out with --ignore")

// unscaled reads a signed integer of any width.
func unscaled(v parquet.Value) float64 {
	switch v.Kind() {
	case parquet.Int32:
		return float64(v.Int32())
	case parquet.Int64:
		return float64(v.Int64())
	}
	b := v.ByteArray() // big-endian, in two's complement
	n := new(big.Int).SetBytes(b)
	if len(b) > 0 && b[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
	}
	f, _ := n.Float64()
	return f
}
