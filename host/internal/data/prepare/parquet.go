package prepare

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

// A parquetColumn is a leaf of the schema. A list is one leaf, and many columns.
type parquetColumn struct {
	name    string
	isList  bool
	logical format.LogicalTypeValue
	zone    *time.Location // in which its timestamps were written
}

const parquetMagic = "PAR1"

func (t *table) readParquet(f file) error {
	return t.seekable(f, func(src io.ReaderAt, size int64) (err error) {
		defer recoverAs(&err, "Parquet file")
		pf, err := parquet.OpenFile(src, size, parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
		if err != nil {
			return notWhole("Parquet file", parquetMagic, src, err)
		}
		if card, ok := pf.Lookup("huggingface"); ok && t.declared == nil {
			t.declared = declaredClasses(card)
		}
		r := parquetReader{table: t, columns: t.parquetColumns(pf)}
		for _, group := range pf.RowGroups() {
			if err := r.addGroup(group); err != nil {
				return err
			}
		}
		return nil
	})
}

// recoverAs is deferred around libraries that panic on some damaged files.
func recoverAs(err *error, what string) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("it is a damaged %s: %v", what, cause)
	}
}

// declaredClasses returns the names that Hugging Face gives to the numbers in
// each column of labels, by the column's key.
func declaredClasses(card string) map[string][]string {
	var about struct {
		Info struct {
			Features map[string]struct{ Names []string }
		}
	}
	_ = json.Unmarshal([]byte(card), &about) // features of other shapes are passed over
	classes := map[string][]string{}
	for column, feature := range about.Info.Features {
		classes[fold(column)] = feature.Names
	}
	return classes
}

// nameClasses says that the labels come from this column.
func (p *preparation) nameClasses(key string) { p.labels.names = p.declared[key] }

// declaredZones returns the time zones that pandas notes for columns, by name.
func declaredZones(pf *parquet.File) map[string]*time.Location {
	var about struct {
		Columns []struct {
			Name     string `json:"field_name"`
			Metadata struct{ Timezone string }
		}
	}
	card, _ := pf.Lookup("pandas")
	_ = json.Unmarshal([]byte(card), &about) // other writers leave none
	zones := map[string]*time.Location{}
	for _, c := range about.Columns {
		if offset, err := time.Parse("Z07:00", c.Metadata.Timezone); err == nil {
			_, seconds := offset.Zone()
			zones[c.Name] = time.FixedZone("", seconds)
		} else if zone, err := time.LoadLocation(c.Metadata.Timezone); err == nil && c.Metadata.Timezone != "" {
			zones[c.Name] = zone
		}
	}
	return zones
}

func (t *table) parquetColumns(pf *parquet.File) (columns []parquetColumn) {
	zones := declaredZones(pf)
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
		if stamp, ok := c.logical.(*format.TimestampType); ok && stamp.IsAdjustedToUTC && zones[c.name] == nil && t.visit == nil {
			t.notef("read the times in %.60q as UTC; for local days and hours, save them without a time zone", c.name)
		}
		c.zone = cmp.Or(zones[c.name], time.UTC)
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
			return fmt.Errorf("row %d: %w", r.row+1, err)
		}
	}
}

func (r *parquetReader) addRow(row parquet.Row) error {
	r.row++
	if !slices.EqualFunc(row, r.leaves, func(v parquet.Value, leaf int) bool { return v.Column() == leaf }) {
		if err := r.nameColumns(row); err != nil {
			return fmt.Errorf("row %d: %w", r.row, err)
		}
	}
	for i, v := range row {
		if r.roles[i] == roleIgnored {
			continue
		}
		if err := r.setValue(i, v); err != nil {
			return r.cellError(i, err)
		}
	}
	return r.endRow()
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
		return r.setText(i, r.columns[v.Column()].spellTime(v))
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
		return r.setText(i, r.columns[v.Column()].spellTime(v))
	}
	return r.setText(i, string(v.ByteArray()))
}

// spellTime writes a date or a time as a CSV file would.
func (c parquetColumn) spellTime(v parquet.Value) string {
	at := func(unit format.TimeUnit) time.Time {
		switch unit.Value.(type) {
		case *format.MilliSeconds:
			return time.UnixMilli(v.Int64()).UTC()
		case *format.MicroSeconds:
			return time.UnixMicro(v.Int64()).UTC()
		}
		return time.Unix(0, v.Int64()).UTC()
	}
	const day = 24 * 60 * 60
	switch logical := c.logical.(type) {
	case *format.DateType:
		return time.Unix(int64(v.Int32())*day, 0).UTC().Format(time.DateOnly)
	case *format.TimestampType:
		return at(logical.Unit).In(c.zone).Format(time.DateTime)
	case *format.TimeType:
		return at(logical.Unit).Format(time.TimeOnly)
	}
	const epoch = 2440588 // as a Julian day, which Spark's old timestamps count in
	parts := v.Int96()
	return time.Unix((int64(parts[2])-epoch)*day, int64(parts[1])<<32|int64(parts[0])).UTC().Format(time.DateTime)
}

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
