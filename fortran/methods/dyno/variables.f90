!> The map from the optimiser's variables y to the unknowns of a plan.
module dynowrap_dyno_variables
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   !> Unknown i is `offset(i) + factor(i)*y(source(i))`, or the exponential of that. With `source(i)` 0 it keeps
   !> the plan's value. Unknowns with the same source are tied.
   type, public :: variables_t
      integer, allocatable :: source(:)
      real(wp), allocatable :: lower(:), upper(:)   !! Of y.
      real(wp), allocatable :: offset(:), factor(:)  !! 0 and 1 if left out.
      logical, allocatable :: logarithmic(:)         !! False if left out.
   contains
      procedure :: apply, pull_back
   end type variables_t
contains
   pure subroutine apply(self, y, plan)
      class(variables_t), intent(in) :: self
      real(wp), intent(in) :: y(:)
      type(plan_t), intent(inout) :: plan
      real(wp) :: unknowns(size(self%source))
      integer :: i

      unknowns = plan%flat()
      do i = 1, size(unknowns)
         if (self%source(i) == 0) cycle
         unknowns(i) = y(self%source(i))
         if (allocated(self%factor)) unknowns(i) = self%factor(i)*unknowns(i)
         if (allocated(self%offset)) unknowns(i) = self%offset(i) + unknowns(i)
         if (is_logarithmic(self, i)) unknowns(i) = exp(unknowns(i))
      end do
      call plan%set_flat(unknowns)
   end subroutine apply

   !> Turn gradients by the unknowns into gradients by y; each functional is a column.
   pure subroutine pull_back(self, plan, by_unknowns, by_variables)
      class(variables_t), intent(in) :: self
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: by_unknowns(:, :)
      real(wp), intent(out) :: by_variables(:, :)
      real(wp) :: slope(size(self%source))
      integer :: i, row

      slope = 1
      if (allocated(self%logarithmic)) slope = merge(plan%flat(), slope, self%logarithmic)
      if (allocated(self%factor)) slope = slope*self%factor
      by_variables = 0
      do row = 1, size(by_unknowns, 2)
         do i = 1, size(slope)
            associate (k => self%source(i))
               if (k /= 0) by_variables(k, row) = by_variables(k, row) + slope(i)*by_unknowns(i, row)
            end associate
         end do
      end do
   end subroutine pull_back

   pure logical function is_logarithmic(self, i)
      class(variables_t), intent(in) :: self
      integer, intent(in) :: i

      is_logarithmic = .false.
      if (allocated(self%logarithmic)) is_logarithmic = self%logarithmic(i)
   end function is_logarithmic
end module dynowrap_dyno_variables
