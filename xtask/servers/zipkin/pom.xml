<?xml version="1.0" encoding="UTF-8"?>
<!-- Pins the Zipkin server that the tests run. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>spanferry</groupId>
  <artifactId>test-zipkin</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <properties>
    <mdep.stripVersion>true</mdep.stripVersion>
  </properties>
  <dependencies>
    <dependency>
      <groupId>io.zipkin</groupId>
      <artifactId>zipkin-server</artifactId>
      <version>3.5.1</version>
      <classifier>exec</classifier>
      <exclusions>
        <exclusion>
          <groupId>*</groupId>
          <artifactId>*</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
  </dependencies>
</project>
