import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.time.LocalDateTime;
import java.util.StringJoiner;

/** Reads the schema and runs a prepared statement twice through Connector/J, for each URL. */
public class Jdbc {
    public static void main(String[] urls) throws SQLException {
        for (var url : urls) {
            try (var connection = DriverManager.getConnection(url)) {
                var schema = connection.getMetaData();
                print("table", schema.getTables("gmstream", null, "%", new String[] {"TABLE"}), 3, 4);
                print("column", schema.getColumns("gmstream", null, "cdn", "%e"), 4, 6);
                print("key", schema.getPrimaryKeys("gmstream", null, "cdn"), 4);
                var statement = connection.prepareStatement(
                    "select date(time), edge, sum(clients), count(*) from cdn "
                        + "where customer = ? and time >= ? group by 1, 2 order by 1, 2");
                statement.setObject(2, LocalDateTime.parse(System.getProperty("start")));
                for (var customer : new String[] {"acme", "o'hare\\"}) {
                    statement.setString(1, customer);
                    print("row", statement.executeQuery(), 1, 2, 3, 4);
                }
                System.out.println("warning " + statement.getWarnings().getErrorCode());
            }
        }
    }

    static void print(String label, ResultSet rows, int... columns) throws SQLException {
        while (rows.next()) {
            var line = new StringJoiner(" ").add(label);
            for (int column : columns) line.add(String.valueOf(rows.getObject(column)));
            System.out.println(line);
        }
    }
}
