<?xml version="1.0" encoding="UTF-8"?>
<!-- Only names the driver that Jdbc.java runs with. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>gmstream</groupId>
  <artifactId>sql-clients</artifactId>
  <version>0</version>
  <dependencies>
    <dependency>
      <groupId>com.mysql</groupId>
      <artifactId>mysql-connector-j</artifactId>
      <version>26.10.0</version>
    </dependency>
  </dependencies>
</project>
