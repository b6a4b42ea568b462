!> The sizes of a problem's unknowns, cost and constraints, and the tests for convergence that refer to them.
!>
!> The tolerance is absolute for quantities of size one or more, and relative for smaller ones. The size of a function
!> is how much it varies when the unknowns change by their own size, so adding a constant does not hide it.
module dynowrap_sqp_scales
   use dynowrap_column_operations, only: largest
   use dynowrap_kinds, only: wp
   use dynowrap_sqp_point, only: point_t, step_t
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private

   real(wp), parameter :: rounding = 4*epsilon(1.0_wp)

   type, public :: scales_t
      real(wp) :: tolerance = 0, noise = 0, least_variation = 0
      real(wp) :: extent = 0                 !! The largest unknown so far.
      real(wp) :: variation = 0              !! The largest size of the cost so far.
      real(wp), allocatable :: widths(:)     !! Between the bounds.
      real(wp), allocatable :: sizes(:)      !! Of the unknowns, now.
      real(wp), allocatable :: slopes(:)     !! The largest size of each constraint so far.
      real(wp), allocatable :: allowed(:)    !! The violation that counts as none, now.
      real(wp), allocatable :: uncertain(:)  !! The error in each constraint's value, now.
   contains
      procedure :: observe
      procedure :: carry
      procedure :: feasible
      procedure :: cost_unit
      procedure :: cost_noise
      procedure :: negligible_gain
      procedure :: stationarity
      procedure :: local_size
   end type scales_t
contains
   subroutine observe(self, point)
      class(scales_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      real(wp) :: terms
      integer :: i

      ! At the origin the size of the unknowns is a guess, so what was seen there is forgotten.
      if (self%extent == 0) self%variation = 0
      if (self%extent == 0) self%slopes = 0
      self%extent = max(self%extent, largest(point%x))
      self%sizes = min(self%widths, max(abs(point%x), merge(min(1.0_wp, self%extent), 1.0_wp, self%extent > 0)))
      self%variation = max(self%variation, self%least_variation, largest(point%gradient*self%sizes))
      do i = 1, size(point%constraints)
         self%slopes(i) = max(self%slopes(i), largest(point%normals(:, i)*self%sizes))
         terms = sum(abs(point%normals(:, i)*point%x))
         self%uncertain(i) = max(rounding*terms, self%noise*min(terms, 1.0_wp))
         self%allowed(i) = max(self%tolerance*merge(min(1.0_wp, self%slopes(i)), 1.0_wp, self%slopes(i) > 0), &
                               4*rounding*terms)
      end do
   end subroutine observe

   !> Save or load what earlier points have shown. Observing the present one again restores the rest.
   subroutine carry(self, store)
      class(scales_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call store%carry(self%extent)
      call store%carry(self%variation)
      call store%carry(self%slopes)
   end subroutine carry

   pure logical function feasible(self, point, within_noise)
      class(scales_t), intent(in) :: self
      type(point_t), intent(in) :: point
      logical, intent(in) :: within_noise

      feasible = all(point%violations() <= self%allowed + merge(self%uncertain, 0.0_wp, within_noise))
   end function feasible

   !> One for ordinary costs. For tiny ones it errs low, since the start may be much steeper than the solution.
   pure real(wp) function cost_unit(self)
      class(scales_t), intent(in) :: self

      cost_unit = min(1.0_wp, self%variation*max(1.0e-3_wp, min(1.0_wp, 10*self%variation)))
   end function cost_unit

   !> The error in a merit function with these weights on the constraints.
   pure real(wp) function cost_noise(self, point, weights)
      class(scales_t), intent(in) :: self
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: weights(:)

      cost_noise = max(rounding, self%noise)*abs(point%cost) + sum(abs(weights)*self%uncertain)
   end function cost_noise

   !> Whether the quadratic model, complementarity included, promises less than the tolerance or the noise.
   pure logical function negligible_gain(self, point, step)
      class(scales_t), intent(in) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step
      real(wp) :: gain

      gain = step%curvature + complementarity(point, step)
      negligible_gain = gain <= max(self%tolerance*min(self%cost_unit(), max(abs(point%cost), self%cost_unit()/100)), &
                                    self%cost_noise(point, step%multipliers))
   end function negligible_gain

   !> The first-order change of the Lagrangian when one unknown changes by its size, or a gap closes.
   real(wp) function stationarity(self, point, step)
      class(scales_t), intent(in) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step

      stationarity = largest((point%lagrangian_gradient(step%multipliers) - step%bound_multipliers)*self%sizes)
      stationarity = max(stationarity, complementarity(point, step))
   end function stationarity

   pure real(wp) function complementarity(point, step)
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step

      complementarity = sum(abs(step%multipliers*point%constraints)) + sum(abs(step%bound_multipliers*step%direction))
   end function complementarity

   !> What `stationarity` is compared with. Neither a distant start nor a steep slope at a bound may inflate it.
   pure real(wp) function local_size(self, point, step)
      class(scales_t), intent(in) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step

      local_size = max(self%cost_unit(), min(self%variation/100, abs(point%cost)), &
                       largest(pack(point%gradient*self%sizes, step%bound_multipliers == 0)))
   end function local_size
end module dynowrap_sqp_scales
