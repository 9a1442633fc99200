<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="third" instantiationToken="third">
  <CoSimulation modelIdentifier="third" canGetAndSetFMUState="true" canSerializeFMUState="true"/>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="force" valueReference="1" causality="input" start="0"/>
    <Float64 name="noise" valueReference="2" causality="input" start="0 0">
      <Dimension start="2"/>
    </Float64>
    <Float64 name="body.x" valueReference="3" causality="local" initial="exact" start="0 0">
      <Dimension start="2"/>
    </Float64>
    <Float64 name="sensor" valueReference="4" causality="output"/>
    <Float64 name="shaft.life" valueReference="5" causality="parameter" variability="fixed" start="1e9"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="4"/>
    <InitialUnknown valueReference="4"/>
  </ModelStructure>
</fmiModelDescription>
