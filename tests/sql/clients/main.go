// Runs statements through the driver that Grafana uses. Each line of input is a JSON list of a
// statement and its parameters, and each line of output has the columns' types and the rows.
package main

import (
	"database/sql"
	"encoding/json"
	"log"
	"os"

	_ "github.com/go-sql-driver/mysql"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	db, err := sql.Open("mysql", os.Args[1])
	check(err)
	check(db.Ping())
	for input := json.NewDecoder(os.Stdin); input.More(); {
		var asked []any
		check(input.Decode(&asked))
		rows, err := db.Query(asked[0].(string), asked[1:]...)
		check(err)
		columns, err := rows.ColumnTypes()
		check(err)
		types, table := []string{}, [][]any{}
		for _, column := range columns {
			types = append(types, column.DatabaseTypeName())
		}
		for rows.Next() {
			row, places := make([]any, len(columns)), make([]any, len(columns))
			for i := range row {
				places[i] = &row[i]
			}
			check(rows.Scan(places...))
			for i, value := range row {
				if text, isText := value.([]byte); isText {
					row[i] = string(text)
				}
			}
			table = append(table, row)
		}
		check(rows.Err())
		check(json.NewEncoder(os.Stdout).Encode(map[string]any{"types": types, "rows": table}))
	}
}
