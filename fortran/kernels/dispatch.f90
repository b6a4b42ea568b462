!> Picks, among the builds of each kernel, the one for this processor.
module dynowrap_dispatch
   use, intrinsic :: iso_c_binding, only: c_double, c_int
   use dynowrap_stages, only: extents_t, stage_t
   implicit none (type, external)
   private
   public :: instruction_set, sweep_scalar, kernels

   integer, parameter, public :: lanes = 16
   integer, parameter, public :: riccati_padding = 8
   integer, parameter :: avx2 = 2, avx512 = 3

   interface
      integer(c_int) function instruction_set() bind(c, name="dynowrap_instruction_set")
         import :: c_int
         implicit none (type, external)
      end function instruction_set
   end interface

   abstract interface
      subroutine sweep_interface(length, code, n_tables, tables, n_registers, r, active, n_in, input, n_out, output) &
         bind(c)
         import :: c_double, c_int
         implicit none (type, external)
         integer(c_int), value :: length, n_tables, n_registers, active, n_in, n_out
         integer(c_int), intent(in) :: code(length)
         real(c_double), intent(in) :: tables(n_tables), input(n_in, active)
         real(c_double), intent(inout) :: r(n_registers), output(n_out, active)
      end subroutine sweep_interface

      subroutine factor_interface(most, stages, free, derivatives, variables, least_pivots, least_strain, compliances, &
                                  p, gains, pivots, gap_gains, positive) bind(c)
         import :: c_double, c_int, extents_t, stage_t
         implicit none (type, external)
         type(extents_t), intent(in) :: most
         type(stage_t), intent(in) :: stages(most%nodes)
         integer(c_int), intent(in) :: free(most%n_free), variables(most%n, most%nodes)
         real(c_double), intent(in) :: derivatives(most%ld, most%n_states + 1 + most%n, most%nodes)
         real(c_double), intent(in) :: least_pivots(most%n_variables)
         real(c_double), value :: least_strain
         real(c_double), intent(inout) :: compliances(most%n_states, most%nodes - 1), p(most%ld, most%n, most%nodes)
         real(c_double), intent(out) :: gap_gains(most%ld, most%n_states, most%nodes - 1)
         real(c_double), intent(out) :: gains(most%ld, most%n_free), pivots(most%n_free)
         integer(c_int), intent(out) :: positive
      end subroutine factor_interface

      subroutine solve_interface(most, stages, free, derivatives, compliances, p, gains, pivots, gap_gains, defects, &
                                 gradient, step, costates) bind(c)
         import :: c_double, c_int, extents_t, stage_t
         implicit none (type, external)
         type(extents_t), intent(in) :: most
         type(stage_t), intent(in) :: stages(most%nodes)
         integer(c_int), intent(in) :: free(most%n_free)
         real(c_double), intent(in) :: derivatives(most%ld, most%n_states + 1 + most%n, most%nodes)
         real(c_double), intent(in) :: p(most%ld, most%n, most%nodes), gains(most%ld, most%n_free), pivots(most%n_free)
         real(c_double), intent(in) :: compliances(most%n_states, most%nodes - 1)
         real(c_double), intent(in) :: gap_gains(most%ld, most%n_states, most%nodes - 1)
         real(c_double), intent(in) :: defects(most%n_states, most%nodes - 1)
         real(c_double), intent(inout) :: gradient(most%ld, most%nodes)
         real(c_double), intent(out) :: step(most%ld, most%nodes), costates(most%n_states, most%nodes - 1)
      end subroutine solve_interface

      subroutine product_interface(ld, inner, columns, a, b, c) bind(c)
         import :: c_double, c_int
         implicit none (type, external)
         integer(c_int), value :: ld, inner, columns
         real(c_double), intent(in) :: a(ld, inner), b(ld, inner)
         real(c_double), intent(inout) :: c(ld, columns)
      end subroutine product_interface
   end interface

   type, public :: kernels_t
      procedure(sweep_interface), pointer, nopass :: sweep => null()
      procedure(factor_interface), pointer, nopass :: riccati_factor => null()
      procedure(solve_interface), pointer, nopass :: riccati_solve => null()
      procedure(product_interface), pointer, nopass :: add_lower_product => null()
   end type kernels_t

   procedure(sweep_interface), bind(c, name="dynowrap_sweep_scalar") :: sweep_scalar
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_plain") :: sweep_plain
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_avx2") :: sweep_avx2
   procedure(sweep_interface), bind(c, name="dynowrap_sweep_avx512") :: sweep_avx512
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_plain") :: factor_plain
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_avx2") :: factor_avx2
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_avx512") :: factor_avx512
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_plain") :: solve_plain
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_avx2") :: solve_avx2
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_avx512") :: solve_avx512
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_plain_small") :: small_factor_plain
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_avx2_small") :: small_factor_avx2
   procedure(factor_interface), bind(c, name="dynowrap_riccati_factor_avx512_small") :: small_factor_avx512
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_plain_small") :: small_solve_plain
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_avx2_small") :: small_solve_avx2
   procedure(solve_interface), bind(c, name="dynowrap_riccati_solve_avx512_small") :: small_solve_avx512
   procedure(product_interface), bind(c, name="dynowrap_lower_product_plain") :: product_plain
   procedure(product_interface), bind(c, name="dynowrap_lower_product_avx2") :: product_avx2
   procedure(product_interface), bind(c, name="dynowrap_lower_product_avx512") :: product_avx512
contains
   type(kernels_t) function kernels(ld)
      integer, intent(in), optional :: ld  !! Of the Riccati recursion.
      logical :: small

      small = .false.
      if (present(ld)) small = ld == riccati_padding
      select case (instruction_set())
      case (avx512)
         kernels = kernels_t(sweep_avx512, factor_avx512, solve_avx512, product_avx512)
         if (small) kernels = kernels_t(sweep_avx512, small_factor_avx512, small_solve_avx512, product_avx512)
      case (avx2)
         kernels = kernels_t(sweep_avx2, factor_avx2, solve_avx2, product_avx2)
         if (small) kernels = kernels_t(sweep_avx2, small_factor_avx2, small_solve_avx2, product_avx2)
      case default
         kernels = kernels_t(sweep_plain, factor_plain, solve_plain, product_plain)
         if (small) kernels = kernels_t(sweep_plain, small_factor_plain, small_solve_plain, product_plain)
      end select
   end function kernels
end module dynowrap_dispatch
